"""The search for an order among neighbouring samples, which needs no coil maps."""
