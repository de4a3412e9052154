"""A drive that nobody recorded: the signs of it, and the couplings that it fakes."""
