"""The studies that run a receiver on a 5G slot: `study=slot` and `study=slot_stress`."""
