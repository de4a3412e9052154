"""The public `fit`, whose result offers the analyses and the scores as its methods."""
