"""The designers. Each proposes filters, and the core certifies them."""
