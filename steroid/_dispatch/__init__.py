"""What every public function does around its method: input in and results out, for batches, Dask and
derivatives.
"""
