"""What the variation within one or a few long runs says about their error."""
