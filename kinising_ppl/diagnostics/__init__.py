"""Theory against simulation, models against data, and every plot."""
