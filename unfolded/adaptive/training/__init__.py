"""What training fits after the adaptive model's layers. Start at `stages.py`."""
