"""Hidden spins, given a network: one engine to a file or folder, behind `infer`."""
