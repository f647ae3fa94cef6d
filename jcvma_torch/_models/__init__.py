"""The ensemble and the series model: tensors in, tensors out, on any device. No pandas, names or files."""
