"""Who a caller is, by a token, a link, a proxy's header or a cookie, and what they may do."""
