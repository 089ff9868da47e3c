"""How wrong a train is: the estimate on random points, and the hunt for what those miss."""
