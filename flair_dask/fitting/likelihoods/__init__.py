"""What is modelled in each cell: its presence, or its log reads. `base.py` is their interface."""
