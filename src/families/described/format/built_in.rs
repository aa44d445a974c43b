//! The descriptions that come with the program.

/// The name and the text of each description.
pub const BUILT_IN: [(&str, &str); 11] = [
    ("dcon", include_str!("../models/dcon.yaml")),
    ("dsmr", include_str!("../models/dsmr.yaml")),
    ("jbd_bms", include_str!("../models/jbd_bms.yaml")),
    ("julabo", include_str!("../models/julabo.yaml")),
    ("korad", include_str!("../models/korad.yaml")),
    ("megatec", include_str!("../models/megatec.yaml")),
    ("mh_z19", include_str!("../models/mh_z19.yaml")),
    ("mt_sics", include_str!("../models/mt_sics.yaml")),
    ("pjlink", include_str!("../models/pjlink.yaml")),
    ("ve_direct", include_str!("../models/ve_direct.yaml")),
    ("voltronic_pi30", include_str!("../models/voltronic_pi30.yaml")),
];
