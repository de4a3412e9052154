"""One module for each family of formats. Each turns its source into spike trains or into a recording."""
