"""Networks of counted units or hidden cells. Given the seen past, their hidden state is a small Markov chain."""
