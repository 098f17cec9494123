"""Comparing smoothers, orders, discounts and training sizes on several test sets."""
