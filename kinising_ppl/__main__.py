"""`python -m kinising_ppl` is the `kinising` command."""

from kinising_ppl.cli.app import program

if __name__ == "__main__":
    program()
