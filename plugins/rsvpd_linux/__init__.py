"""What the bundled data planes share: Linux's routes, links and filters. It is no plugin itself."""
