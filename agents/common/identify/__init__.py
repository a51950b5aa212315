"""From data to models: ARX posteriors, the low-order process model, delays and noise."""
