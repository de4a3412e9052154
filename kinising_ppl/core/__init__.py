"""What every layer needs: spins and recordings, input checks, seeds, iteration and storage."""
