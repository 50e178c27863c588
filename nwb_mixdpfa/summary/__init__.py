"""What draws and fits say: partitions, diagnostics, anatomy, behaviour, change between epochs."""
