"""What every kind of finite model shares."""
