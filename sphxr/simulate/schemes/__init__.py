"""The three schemes: linear, stepped, and with memory."""
