"""The ion: its levels, its motion, and how light couples to them."""
