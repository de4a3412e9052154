"""What spike times show between the bins: correlograms, and the signs of faulty sorting in them."""
