"""What the exact solution needs beyond `qjax._ctmc`, and a second way to the factors."""
