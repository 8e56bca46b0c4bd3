"""The shapes as rows, and the two methods that find the nearest point which meets them."""
