//! GIOP 1.0 to 1.2 framing and headers, CDR and IORs, without I/O.
