"""Tables, from text, workbooks and DataFrames: first their cells, then what the columns mean."""
