"""The Zarr stores: their schemas, checked reads, and who may write them."""
