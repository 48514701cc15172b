"""The general engine: collocation at Radau points, on steps that it chooses to meet a tolerance."""
