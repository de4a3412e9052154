"""A network, given data: EM, NUTS and SVI, alignment and model choice."""
