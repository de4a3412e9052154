"""The likelihood of each family. It is all that fitting, errors and samplers know of a family."""
