"""From a plant's logs to its bounds and to verdicts. Start with monitoring/monitor.py."""
