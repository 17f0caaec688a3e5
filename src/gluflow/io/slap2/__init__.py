"""SLAP2 raw data: `.dat` files of scan lines, their `.meta` files and reference stacks."""
