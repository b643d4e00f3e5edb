"""The methods that find a stationary distribution."""
