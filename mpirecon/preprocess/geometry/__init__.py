"""The fields, receive axes and patches of a scan, as parameters and other files correct them."""
