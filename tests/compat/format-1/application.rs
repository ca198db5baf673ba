use iaccf::execution::{Application, Arguments, Context, Failure};

struct Counter;

impl Application for Counter {
    fn name(&self) -> &str {
        "counter"
    }

    fn call(&self, procedure: &str, arguments: &Arguments, context: &mut Context) -> Result<String, Failure> {
        if procedure != "add" {
            return Err(Failure::unknown_procedure());
        }
        arguments.only(&["amount"])?;
        let key = context.caller().0;
        let held = context.get(&key)?.and_then(|bytes| bytes.try_into().ok()).map_or(0, i64::from_le_bytes);
        let total = held.checked_add(arguments.integer("amount")?).ok_or_else(|| Failure::new("too large"))?;
        context.put(&key, &total.to_le_bytes())?;
        Ok(format!(r#"{{"total":{total}}}"#))
    }
}
