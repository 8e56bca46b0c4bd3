"""The second proof, `verify`. It reads only the fitted function, and imports no engine."""
