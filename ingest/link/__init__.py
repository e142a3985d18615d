"""The two-way link between a gateway that dials in and the service. docs/architecture.md has an overview."""
