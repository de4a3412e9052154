"""What every layer needs: data, parameters, results, checks, seeds and files."""
