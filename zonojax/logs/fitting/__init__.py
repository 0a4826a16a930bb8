"""From healthy logs to a plant and its bounds. Start with fit.py or calibrate.py."""
