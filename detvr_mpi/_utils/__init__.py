"""Small tools that any rank may import."""
