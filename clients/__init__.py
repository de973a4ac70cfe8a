"""The Flower App's ClientApp, and worked examples of a site's own data or loss."""
