"""Small tools that know nothing about pools."""
