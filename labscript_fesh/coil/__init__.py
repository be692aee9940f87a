"""What is known of a coil: its settings, gains and power stage, and the fields around it."""
