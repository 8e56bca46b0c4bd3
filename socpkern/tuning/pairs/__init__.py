"""What a pair of columns would gain: as a product of components, or as a curve for each level."""
