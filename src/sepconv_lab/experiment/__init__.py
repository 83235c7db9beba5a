"""A checked config as objects: its components, its data, and the identity that names its run. It writes nothing."""
