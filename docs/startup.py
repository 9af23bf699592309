"""What the kernel of each page and notebook runs first. It leaves no names behind."""

__import__("IPython").get_ipython().extension_manager.load_extension("pages")
