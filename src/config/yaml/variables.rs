//! Environment variables in a value, which are written as `${NAME}`.

/// Escapes a text, so that [`substitute`] gives it back unchanged.
pub fn escape_variables(text: &str) -> String {
    text.replace("${", "$${")
}

/// Replaces each `${NAME}` with what `variable` gives for it. `$${` stands for a literal `${`.
pub fn substitute(text: &str, is_secret: bool, variable: &dyn Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut substituted = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        substituted += before;
        if before.ends_with('$') {
            substituted.push('{');
            rest = after;
            continue;
        }
        let Some((name, after)) = after.split_once('}').filter(|(name, _)| is_variable_name(name)) else {
            return Err("write a variable as ${NAME}, or a literal ${ as $${".into());
        };
        let Some(value) = variable(name) else {
            // Inside a longer secret, what looks like a variable may be a part of that secret.
            let is_whole_text = text.len() == name.len() + "${}".len();
            return Err(if is_secret && !is_whole_text {
                "it names an environment variable that is not set; write a literal ${ as $${".to_owned()
            } else {
                format!("the environment variable {name} is not set; set it, or write the value here")
            });
        };
        substituted += &value;
        rest = after;
    }
    Ok(substituted + rest)
}

fn is_variable_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_')
}
