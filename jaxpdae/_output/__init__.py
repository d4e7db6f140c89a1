"""Pictures and files made from results. Nothing here imports the results' classes."""
