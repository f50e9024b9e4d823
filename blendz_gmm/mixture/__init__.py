"""The Gaussian mixture type, its algebra and the compiled building blocks."""
