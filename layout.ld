/* Linux maps a program's code 64 KiB at a time, so code that a bridge never runs still takes memory if it lies
   between code that it does run. This keeps each optional part together. A name that matches nothing does no harm. */
SECTIONS {
    .text.optional : {
        /* The embedded broker */
        *(.text.*rmqtt* .text.*prometheus* .text.*protobuf* .text.*dashmap* .text.*toml* .text.*multi_thread*)
        /* TLS */
        *(.text.*rustls* .text.*webpki* .text._ZN4ring* .text.ring_core*)
        /* The status page */
        *(.text.*axum* .text.*hyper* .text._ZN4http* .text.*fieldbridge3web*)
        /* Other commands than `run` */
        *(.text.*fieldbridge3sim* .text.*fieldbridge..sim..* .text.*fieldbridge10transcript*)
        *(.text.*clap_complete* .text.*indicatif* .text.*schemars*)
    }
} INSERT AFTER .text;
