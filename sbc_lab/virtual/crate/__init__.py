"""The virtual crate: RTIO, DMA, and the cards as registers."""
