"""N-best lists and references, in the formats of the toolkits that write them."""
