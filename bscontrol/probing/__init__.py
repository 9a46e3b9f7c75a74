"""The beams that are swept: the codebook, and random, sector and aimed ones."""
