"""Binary time series: how they are stored, laid out, cut and split."""
