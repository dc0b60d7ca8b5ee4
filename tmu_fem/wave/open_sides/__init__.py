"""Watch a solution beside a PML for what the layer gets wrong."""
