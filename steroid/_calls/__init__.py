"""What every public function does around its method: take input in, and hand results back."""
