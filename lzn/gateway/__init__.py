"""The program of a gateway that dials in: it follows the service's plan, and sends samples or frames."""
