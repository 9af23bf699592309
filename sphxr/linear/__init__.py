"""Linear systems driven by noise: the one core under all dynamics."""
